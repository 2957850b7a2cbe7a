import json


def test_the_list_gives_credit_and_labels_what_is_simulated(run):
    status, out, _ = run("datasets")
    assert status == 0 and "Nagy Lab" in out and "McCleery" in out
    assert "example  (model lpa, simulated)" in out and "parus  (model ricker, real" in out


def test_json(run):
    entries = {entry["name"]: entry for entry in json.loads(run("datasets", "--json")[1])}
    assert {name for name in entries if not entries[name]["simulated"]} == {
        *("hunt", "hunt-long", "parus", "pilot", "gause", "hare-lynx", "beetle-pairs"),
        *("redstart", "gray-whales", "soay-sheep", "lynx", "gpdd"),
    }
    assert all(entry["credit"] for entry in entries.values())
