"""Methods run one after another."""

from dataclasses import dataclass

from clsolvers.methods.base import Method
from clsolvers.search.context import Context, Round

_LEFT_FOR_EACH_LATER_STAGE = 0.2  # of the budget; a stage also gets what earlier ones leave


@dataclass
class _Position:
    stage: int = 0


@dataclass(frozen=True, kw_only=True)
class Chain(Method):
    """Each stage starts from the best point so far."""

    name = "chain"
    stages: tuple[Method, ...] = ()

    @property
    def may_overlap(self) -> bool:
        return all(stage.may_overlap for stage in self.stages)

    def round(self, context: Context) -> Round:
        position = context.recall(_Position())
        while position.stage < len(self.stages) and not context.is_spent:
            later = len(self.stages) - 1 - position.stage
            start = context.accounts.best_point() if position.stage else context.start
            share = (1 - _LEFT_FOR_EACH_LATER_STAGE) ** later
            stage = context.child(f"stage{position.stage}", start=start, share=share)
            yield from self.stages[position.stage].round(stage)
            stage.close()
            position.stage += 1
