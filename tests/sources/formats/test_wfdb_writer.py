import numpy as np
import pytest
import wfdb

from bpbench.sources.formats.wfdb_writer import Trace, write_record


@pytest.mark.parametrize(("storage_format", "highest"), [(16, 26293.6), (80, 181.6)])
def test_wfdb_reads_back_values_gaps_and_clipping(tmp_path, storage_format, highest):
    traces = [
        Trace("ABP", "mmHg", 1.25, -100, np.array([80, np.nan, 120, 1e9])),
        Trace("PLETH R", "NU", 100, 0, np.array([-0.5, 0, 0.25, 1])),
    ]
    write_record(tmp_path / "a", 124.945, traces, storage_format=storage_format)
    record = wfdb.rdrecord(tmp_path / "a")
    assert (record.sig_name, record.units) == (["ABP", "PLETH R"], ["mmHg", "NU"])
    assert record.fs == 124.945
    np.testing.assert_allclose(record.p_signal.T, [[80, np.nan, 120, highest], traces[1].samples])
    stored = wfdb.rdrecord(tmp_path / "a", physical=False)
    assert [checksum % 65536 for checksum in stored.checksum] == stored.calc_checksum()
