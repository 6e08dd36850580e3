import pytest
from pytest import approx

from bpbench.errors import UsageError
from bpbench.leaderboard.groups import read_groups
from bpbench.sources.recording import Listing, RecordRef
from bpbench.sources.subject_map import assign_subjects
from bpbench.sources.subjects import SUBJECT_COLUMNS
from tests.support.scoring import score_file

HEADER = "subject,sbp,dbp,sbp_pred,dbp_pred\n"
PLAIN = HEADER + "a,120,80,122.5,79\na,130,70,126,73\nb,140,90,141,90.5\n"


@pytest.fixture
def scored(tmp_path):
    def score(text, encoding="utf-8"):
        (tmp_path / "p.csv").write_bytes(text.encode(encoding))
        return score_file(tmp_path / "p.csv")

    return score


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8"),
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace(",", ";").replace(".", ","), "cp1252"),
        ("My résults\n\n" + PLAIN.upper().replace("\n", "\n\n"), "cp1252"),
        (PLAIN.replace(HEADER, "Patient ID,SBP true,DBP true,Pred SBP (mmHg),DBP_est\n"), "utf-8"),
    ],
)
def test_a_file_is_read_as_people_save_it(scored, text, encoding):
    found = scored(text, encoding)
    assert (found.scores.subjects, found.scores.windows, found.coverage) == (2, 3, 1)
    assert [found.scores.stats[target].mae for target in ("sbp", "dbp")] == approx([2.5, 1.5])
    assert found.skill["sbp"] == approx(1 - 2.5 / (20 / 3))


def test_a_missing_prediction_gets_the_mean_and_lowers_coverage(scored):
    found = scored(HEADER + "a,100,60,100,60\na,140,80,,\nb,,,120,70\n")
    assert (found.scores.windows, found.coverage, found.scores.stats["sbp"].mae) == (2, 0.5, 10)
    assert "left out: 1, the first on line 4" in " ".join(found.notes)


def test_a_given_map_is_used(scored):
    found = scored("subject,sbp,dbp,map,sbp_pred,dbp_pred,map_pred\na,120,60,85,120,60,88\n")
    assert found.scores.stats["map"].md == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + "a,120,80,high,80\n", "line 2"),
        (PLAIN + "b,0,0,120,80\n", "line 5: sbp is 0"),
        (PLAIN + ",120,80,120,80\n", "line 5: subject is empty"),
        (PLAIN + "b,120,80,1e300,80\n", "line 5: sbp_pred"),
        (PLAIN + "Average,130,80,130,81\n", "line 5: 'Average' looks like a summary"),
        (HEADER + "a,80,120,80,120\n", "swapped"),
        (HEADER + "a,0.6,0.4,0.6,0.4\n", "mmHg"),
        (PLAIN.replace("sbp_pred", "sbp_pred (kPa)"), "is in kPa"),
        (HEADER + "a,120,80,,\n", "both a reference and a prediction"),
        (PLAIN.replace("dbp_pred", "dbp_prd"), "Did you mean 'dbp_prd'"),
    ],
)
def test_an_unusable_file_is_refused_with_its_cause(scored, text, cause):
    with pytest.raises(UsageError, match=cause):
        scored(text)


@pytest.mark.parametrize("column", SUBJECT_COLUMNS)
def test_every_table_of_subjects_knows_the_same_column_names(scored, tmp_path, column):
    path = tmp_path / "people.csv"
    path.write_text(f"{column},record\nanna,a\n")
    assert list(read_groups(path).subjects) == ["anna"]
    listing = Listing((RecordRef("a", tmp_path / "a.hea", "wfdb", 0),), ())
    assert assign_subjects(listing, str(path)).records[0].subject == "anna"
    if column != "id":
        assert scored(PLAIN.replace("subject", column)).scores.subjects == 2


def test_a_column_that_may_number_the_rows_is_not_taken_for_the_subject(scored):
    with pytest.raises(UsageError, match="no column 'subject'"):
        scored(PLAIN.replace("subject", "id"))
