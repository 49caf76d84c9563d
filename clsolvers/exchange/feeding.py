"""`minimize` on the host: asks a session for trials, has them evaluated, and tells it the values.

Workers finish in any order, but the search is told in the order of asking, and runs ahead by a fixed
number of trials. So it keeps them busy, and still does not depend on how long an evaluation takes.
"""

import contextlib
import functools
from collections import deque

from clsolvers.exchange.pool import Pool
from clsolvers.exchange.session import Session
from clsolvers.objective.workers import Map
from clsolvers.result import Result, Status
from clsolvers.search.desk import Trial
from clsolvers.search.driver import Driver, Look


def feed(driver: Driver, workers: Pool | Map) -> Result:
    session = Session(driver)
    if session.ending is not None:
        return driver.result(session.ending)
    loop = (
        functools.partial(_in_waves, workers)
        if isinstance(workers, Map)
        else functools.partial(_overlapped, workers)
    )

    def search(look: Look) -> Status | None:
        with contextlib.closing(session):
            return loop(session, look)

    result = driver.run(search)
    session.finish(result.status)
    return result


def _ask(session: Session, ahead: int) -> list[Trial]:
    desk = session.desk
    while len(desk.outstanding) < ahead and session.step():
        pass
    trials = list(desk.unasked)
    desk.unasked.clear()
    return trials


def _in_waves(workers: Map, session: Session, look: Look) -> Status | None:
    accounts = session.accounts
    session.set_breadth(workers.size)
    while trials := _ask(session, workers.size):
        if status := look():
            return status
        unknown = [trial.x for trial in trials if trial.number not in session.arrived]
        results = workers.assess(unknown, is_hurried=accounts.time_limit is not None)
        is_last_of_wave = True
        for trial in trials:
            if trial.number not in session.arrived:
                found, is_last_of_wave = next(results)
                session.receive(trial, found)
            session.tell(trial)
            if is_last_of_wave and (status := accounts.reason_to_stop()):
                return status
    return look()


def _overlapped(pool: Pool, session: Session, look: Look) -> Status | None:
    in_order: deque[Trial] = deque()
    status = None

    def collect() -> None:
        for number, found in pool.collect():
            session.receive(session.desk.outstanding[number], found)

    while not (status := look()):
        session.set_breadth(pool.size)
        trials = _ask(session, pool.trials_ahead(session.desk.breadth))
        in_order += trials
        pool.submit(
            {trial.number: trial.x for trial in trials if trial.number not in session.arrived}
        )
        if not in_order:
            break
        while in_order[0].number not in session.arrived and not (status := look()):
            collect()
        if status:
            break
        session.tell(in_order.popleft())
    if status != Status.TARGET:  # which must repeat, so that all trials are seen through
        pool.withdraw()
    while pool.is_busy:
        collect()
    return status
