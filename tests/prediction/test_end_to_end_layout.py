import numpy as np
import pytest

from bpbench.curation.measures import analyse
from bpbench.curation.recipe import load_recipe
from bpbench.prediction.end_to_end import EndToEnd
from bpbench.sources.simulator import simulate_person


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("roles", [("ppg",), ("ecg", "ppg"), ("ppg", "abp"), ("ecg", "ppg", "abp")])
def test_every_measure_of_a_stretch_is_what_it_is_alone(roles, version):
    person, recipe = simulate_person(1, 3), load_recipe("standard", version=version)
    starts = range(0, len(person.ppg) - 3750, 347)
    rows = {r: np.float32([getattr(person, r)[at : at + 3750] for at in starts]) for r in roles}
    for each in rows.values():
        each[1], each[2, :2000], each[3, -700:-690] = np.nan, np.nan, np.nan
    layout = EndToEnd(len(starts), 3750)
    together = analyse({r: layout.joined(rows[r]) for r in roles}, recipe, layout=layout).measures
    alone = [analyse({r: rows[r][k] for r in roles}, recipe).measures for k in range(len(starts))]
    for name, values in together.items():
        np.testing.assert_array_equal(layout.rows(values), [each[name] for each in alone], name)
