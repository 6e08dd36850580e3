import itertools
import re

import pytest

from bpbench.fetching import forecast as forecasting
from bpbench.fetching import stage
from bpbench.fetching.forecast import Forecast, Work
from tests.support.cli import bpbench, bpbench_json
from tests.support.mirrors import fetch_from, write_list
from tests.support.server import serve


class Clock:
    now_s = 0.0

    def __call__(self):
        return self.now_s


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(forecasting, "clock_s", clock := Clock())
    return clock


@pytest.fixture
def said(capsys):
    return lambda: capsys.readouterr().err.splitlines()


def download(forecast, clock, seconds, bytes_per_s, step_s=1):
    with forecast.during(forecast.download):
        for _ in range(seconds // step_s):
            clock.now_s += step_s
            forecast.count(size_bytes=bytes_per_s * step_s)


def test_a_downloads_time_allows_for_the_latency_of_the_files_to_come(clock, said):
    forecast = Forecast(connections=2)
    answered = forecast.count_request()
    clock.now_s += 0.5
    answered()
    forecast.download.left = Work(requests=2400, size_bytes=605e6)
    download(forecast, clock, 5, 1_000_000)
    # 600 s for the bytes, and 2,400 × 0.5 s over two connections.
    assert said() == [
        "Downloading: 600.0 MB more, at a measured 1.0 MB a second. "
        "That will take about 20 minutes."
    ]


def test_a_time_is_corrected_only_when_it_is_far_off(clock, said):
    forecast = Forecast(connections=8)
    forecast.download.left = Work(size_bytes=3620e6)
    download(forecast, clock, 10, 1_000_000)
    download(forecast, clock, 10, 900_000)
    assert len(said()) == 1
    download(forecast, clock, 140, 100_000)
    (correction,) = said()
    assert correction.endswith("100.0 kB a second. That will take about 10 hours.")


def test_a_download_of_two_days_writes_about_a_line_an_hour(clock, said):
    forecast = Forecast(connections=8)
    forecast.download.left = Work(size_bytes=75e9)
    download(forecast, clock, 52 * 3600, 400_000, step_s=20)
    assert 52 <= len(said()) <= 65


def test_time_between_downloads_is_not_counted_and_a_short_wait_is_not_announced(clock, said):
    forecast = Forecast(connections=8)
    forecast.download.left = Work(size_bytes=20e6)
    for _ in range(10):
        download(forecast, clock, 2, 1_000_000)
        clock.now_s += 600
    assert said() == []


def test_headers_that_were_kept_do_not_lower_the_estimate(clock, said):
    forecast = Forecast(connections=8)
    with forecast.during(forecast.headers):
        for left in range(200, 100, -1):
            forecast.count_subject(left)
        for _ in range(20):
            clock.now_s += 1
            forecast.count(requests=10)
        assert said() == [
            "Reading headers: 50 requests so far. It is too early to tell how long this will take."
        ]
        clock.now_s += 5
        forecast.count(requests=50)
        clock.now_s += 5
        forecast.count_subject(100)
    assert said() == [
        "Reading headers: about 25,000 more requests, estimated from 1 subject, "
        "at a measured 8.3 a second. That will take about 50 minutes."
    ]


def test_the_headers_estimate_covers_every_batch(tmp_path, work, monkeypatch, said):
    monkeypatch.setattr(stage, "BATCH_SUBJECTS", 10)
    root = tmp_path / "server"
    write_list(
        root / "clinical_data.csv", ["caseid,subjectid", *(f"{n},{n}" for n in range(1, 61))]
    )
    for number in range(1, 61):
        write_list(root / f"vital_files/{number:04d}.vital", ["x"])
    with serve(root) as server:
        monkeypatch.setattr(forecasting, "clock_s", lambda: len(server.requests))
        fetch_from(server, work, "vitaldb", dry_run=True, connections=1)
    # The thread may be a few subjects ahead of the count, which raises the estimate.
    (requests,) = re.match(r"Reading headers: about (\d+) more requests", said()[0]).groups()
    assert 50 <= int(requests) <= 300


def test_a_short_fetch_gives_only_its_size(mirror, work, monkeypatch, clock, said):
    monkeypatch.setattr(stage, "BATCH_SUBJECTS", 1)
    with serve(mirror.root) as server:
        total = stage.format_bytes(fetch_from(server, work).new_bytes)
    assert said() == [f"Downloading about {total} in all, estimated from the first 33%."]


@pytest.mark.parametrize("command", [["fetch"], ["curate", "--fetch", "--discard-raw"]])
def test_a_job_log_gets_the_size_and_then_a_measured_time(mirror, work, monkeypatch, command):
    with serve(mirror.root) as server:
        monkeypatch.setattr(forecasting, "clock_s", lambda: server.sent_bytes("*.dat") / 100)
        flags = "--db", "mimic3", "--all", "--mirror", server.url, "--connections", 1
        log = bpbench(*command, *flags, workspace=work).stderr
    assert re.search(r"Downloading 157.5 kB in all.*measured 100 bytes a second", log, re.S)


def test_a_long_check_of_the_files_on_disk_is_announced(mirror, work, monkeypatch, said):
    with serve(mirror.root) as server:
        fetch_from(server, work)
        said()
        monkeypatch.setattr(forecasting, "clock_s", itertools.count(step=10).__next__)
        fetch_from(server, work)
    assert said() == [
        "Checking the files on disk: about 8 more, at a measured 0.1 a second. "
        "That will take about 80 seconds."
    ]


def test_the_requests_made_are_reported_and_an_assumed_time_says_so(mirror, work, monkeypatch):
    monkeypatch.setattr(forecasting, "_ASSUMED_BYTES_PER_S", 10)
    with serve(mirror.root) as server:
        flags = "fetch", "--db", "mimic3", "--all", "--mirror", server.url
        planned = bpbench(*flags, "--dry-run", workspace=work)
        assert f"{len(server.requests)} requests made" in planned.stdout
        assert re.search("At an assumed 8 × 10 bytes a second.* 33 minutes", planned.stderr)
        server.requests.clear()
        assert bpbench_json(*flags, workspace=work)["requests"] == len(server.requests) == 9
        assert bpbench_json(*flags, workspace=work)["requests"] == 0
