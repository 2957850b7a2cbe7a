import json

from lpafit import Model, datasets
from lpafit.models.model import built_in


def test_the_list_names_every_model_with_its_example(run):
    status, out, _ = run("models")
    assert status == 0 and "Stages H, P; parameters r, K, a, c." in out
    entries = json.loads(run("models", "--json")[1])
    assert [entry["name"] for entry in entries] == list(built_in())
    for entry in entries:
        assert datasets.catalog()["model"][entry["example"]] == entry["name"]
        assert all(entry["parameters"].values())


def test_a_printed_model_is_a_file_to_start_from(run, tmp_path):
    (tmp_path / "mine.toml").write_text(run("models", "Hassell")[1])
    assert Model.from_file(tmp_path / "mine.toml") == Model.from_file("hassell")


def test_an_unknown_name(run):
    status, _, errors = run("models", "gomperz")
    assert status == 2 and "Did you mean 'gompertz'" in errors
