"""A sweep resumes only with runs of the very same inputs."""

from dataclasses import replace

from emulator.scenario.scenario import Scenario
from emulator.sweeps.grid import jobs_of
from emulator.traces.trace import Meeting, Trace
from sidehop.api.rivals import rivals_of


def test_positions_that_differ_in_no_contact_are_still_other_inputs():
    trace = Trace.of([Meeting(10.0, 20.0, "a", "b")], "x and y")
    changes = {}, {}, {"nodes": ["a", "b", "loner"]}, {"start_s": 0.0}, {"end_s": 99.0}
    points = [({}, Scenario(trace=replace(trace, **change))) for change in changes]
    keys = [job.key for job in jobs_of(points, rivals_of(["static"], print), [1])]
    assert keys[0] == keys[1] and len(set(keys)) == 4
