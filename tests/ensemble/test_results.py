"""Scheduling, storing and summing up, on made-up results."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from ofcjax import InputError
from ofcjax.engine.metrics import Metrics
from ofcjax.ensemble.archive import Archive
from ofcjax.ensemble.job import STATUSES, Chunk
from ofcjax.ensemble.schedule import Schedule
from ofcjax.ensemble.statistics import chance, summarise
from ofcjax.store.folder import OutputFolder
from ofcjax.store.method import Method
from ofcjax.system.event_kinds import LoadSteps
from ofcjax.system.events import Events
from ofcjax.workflows.montecarlo import fan_times
from tests.ensemble.support import five_bus

NAN, INF = np.nan, np.inf
COLUMNS = {name: np.full(4, NAN) for name in Metrics._fields} | {
    "member": np.array([2, 5, 6, 9]),
    "status": np.array([0, STATUSES.index("collapse"), 0, 0]),
    "path": np.array([2, 1, 2, 3]),
    "failed_at_s": np.array([NAN, 1.5, NAN, NAN]),
    "nadir_hz": np.array([59.9, NAN, 59.7, 59.95]),
    "settling_s": np.array([INF, NAN, 2, 4]),
}


def chunk(first, stop, compute_s=0.0):
    columns = {name: values[first:stop] for name, values in COLUMNS.items()}
    return Chunk(first, columns, np.zeros((stop - first, 3)), 0.0, compute_s)


@pytest.fixture
def archive(tmp_path):
    archive = Archive(tmp_path, 4, {"[grid]": "a"}, Method("power", {}))
    archive.begin()
    return archive


def test_chunks_in_any_order_make_one_table(archive, tmp_path):
    archive.add(chunk(2, 3))
    assert archive.missing() == [range(2), range(3, 4)]
    archive.add(chunk(3, 4))
    archive.add(chunk(0, 2))
    archive.write_table(OutputFolder(tmp_path), {"nadir_hz": 59.8})
    assert (tmp_path / "members.csv").read_text().splitlines()[1:4] == [
        "2,ok,59.90000000" + "," * 20 + ",true,",
        "5,collapse,,,,,,,,1.500000" + "," * 13 + ",false,",
        "6,ok,59.70000000,,,2.000000" + "," * 17 + ",false,nadir_hz",
    ]
    assert Archive(tmp_path, 3, {}, Method("power", {})).column("member").tolist() == [2, 5, 6]


def test_a_damaged_chunk_is_computed_again(archive):
    archive.add(chunk(0, 2))
    archive.add(chunk(2, 4))
    file = min(archive.path.glob("*.npz"))
    file.write_bytes(file.read_bytes()[:200])
    assert "is damaged" in archive.resume()[0]
    assert archive.missing() == [range(2)]


@pytest.mark.parametrize(("manifest", "message"), [("[", "is damaged"), ('{"format_version": 99}', "is in format 99")])
def test_an_unknown_manifest_is_refused(archive, manifest, message):
    (archive.path / "run.json").write_text(manifest)
    with pytest.raises(InputError, match=message):
        archive.resume()


def test_failed_members_count_against_every_limit_and_in_no_metric():
    found = summarise(COLUMNS.get, {"nadir_hz": 59.8, "settling_s": 10})
    crossing = {name: chance.members for name, chance in found.chances.items()}
    assert crossing == {"failure": 1, "nadir_hz": 2, "settling_s": 2, "any": 3}
    assert found.spreads["nadir_hz"] == pytest.approx((59.85, 59.7, 59.7, 59.9, 59.95, 59.95, 0, 6))
    assert found.spreads["settling_s"] == (3, 2, 2, 4, INF, INF, 1, 2)
    assert [worst.member for worst in found.worst] == [5, 6, 2, 9]


@pytest.mark.parametrize("count", [0, 3, 200])
def test_intervals_are_scipys_exact_ones(count):
    assert chance(np.arange(200) < count).interval == pytest.approx(stats.binomtest(count, 200).proportion_ci())


@pytest.mark.parametrize(
    ("seconds", "largest"),
    [(lambda size: size * 4e-4, 8192), (lambda size: size * 0.05, 128), (lambda size: 2.0 * -(-size // 1024), 2048)],
    ids=["fast", "slow", "in wide batches"],
)
def test_chunks_cover_the_gaps_and_grow_while_that_pays(tmp_path, seconds, largest):
    study = five_bus(tmp_path, 'members = 1\n[[ensemble.events]]\nkind = "line-trip"')
    schedule, chunks = (
        Schedule(SimpleNamespace(loop=study.closed_loop()), study.ensemble, [range(5), range(9, 30_000)]),
        [],
    )
    for members, first in schedule:
        chunks.append(members.id)
        schedule.done(Chunk(first, {"member": members.id}, None, 0.0, seconds(len(members.id))))
    assert np.concatenate(chunks).tolist() == [*range(5), *range(9, 30_000)]
    assert max(map(len, chunks)) == largest


def test_a_finished_run_stays_whole_until_the_one_that_replaces_it_is(archive, tmp_path):
    def finish(archive):
        archive.write_table(folder := OutputFolder(tmp_path, force=True), {})
        folder.write("summary.json", "{}")
        return {path.relative_to(tmp_path): path.read_bytes() for path in tmp_path.rglob("*.*")}

    archive.add(chunk(0, 4))
    old = finish(archive)
    forced = Archive(tmp_path, 3, {"[grid]": "b"}, Method("power", {}))
    forced.begin()
    forced.add(chunk(0, 2))
    assert all((tmp_path / name).read_bytes() == contents for name, contents in old.items())
    resumed = Archive(tmp_path, 3, {"[grid]": "b"}, Method("power", {}))
    assert not resumed.resume() and resumed.missing() == [range(2, 3)]
    resumed.add(chunk(2, 3))
    names = {path.as_posix() for path in finish(resumed)}
    chunks = {"batches/00000000-00000002.npz", "batches/00000002-00000003.npz"}
    assert names == {"members.csv", "summary.json", "batches/run.json", *chunks}


@pytest.mark.parametrize("until_s", [10.0, 30.0, 400.0])
def test_the_fan_has_two_samples_in_each_period_of_the_fastest_swing(until_s):
    steps = LoadSteps(np.array([[1.0], [9.0]]), np.zeros((2, 1), int), *np.ones((2, 2, 1)))
    times_s = fan_times(Events(steps), until_s)
    assert times_s[[0, 1, -1]].tolist() == [0, 1, until_s] and np.diff(times_s[1:]).max() <= 1 / (2 * 2.5) + 1e-9
