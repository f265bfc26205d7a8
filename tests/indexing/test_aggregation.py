"""Groups of samples as new samples, against the definition."""

from collections import Counter

import pandas as pd
import pytest

from layouts import layout
from obikmer_dask import ObikmerWarning, ParameterError, open_collection
from support import assert_holds, build, expected_table, relatives, run

SAMPLES = {s: own * (1 + n % 3) for n, (s, own) in enumerate(relatives(7, 300).items())}
GROUPS = {"b/x": [0, 2, 5], "a": [1, 4], "007": [6]}
WAYS = {"sum": sum, "min": min, "max": max, "any": any, "all": all}


def annotated(folder, mode):
    with layout("shared" if mode == "count" else "dense"):
        collection = build(folder, SAMPLES, mode=mode, partition_bits=1)
    kinds = {f"s{n}": name for name, members in GROUPS.items() for n in members}
    sites = {"s0": "x", "s2": "y", "s5": "x", "s1": "z", "s4": "z"}
    return collection.annotate(pd.DataFrame({"kind": kinds, "site": sites}))


@pytest.mark.parametrize("mode", ["count", "presence"])
def test_each_way_of_pooling(tmp_path, mode):
    collection, rows = annotated(tmp_path, mode), expected_table(SAMPLES, mode=mode)
    for how, pool in WAYS.items():
        with pytest.warns(ObikmerWarning, match="leaving out 's3', with no 'kind'"):
            groups = collection.aggregate(tmp_path / how, "kind", how)
        pooled = {
            kmer: [int(pool(row[n] for n in members)) for members in GROUPS.values()]
            for kmer, row in rows.items()
        }
        assert_holds(groups, {kmer: row for kmer, row in pooled.items() if any(row)})
        groups.verify()
        assert groups.mode == {"sum": "count", "any": "presence", "all": "presence"}.get(how, mode)
        assert groups.labels == groups.samples["kind"].tolist() == list(GROUPS)
        assert groups.samples["site"].dropna().to_dict() == {"a": "z"}
        if groups.mode == "count":
            assert groups.spectrum("a").to_dict() == Counter(r[1] for r in pooled.values() if r[1])


def test_the_command_and_the_refusals(tmp_path):
    collection = annotated(tmp_path, "presence")
    run("aggregate", collection.path, "--by", "site", "--how", "any", "-o", tmp_path / "sites")
    assert open_collection(tmp_path / "sites").labels == ["x", "z", "y"]
    with pytest.raises(ParameterError, match="by must be one of 'kind', 'site'"):
        collection.aggregate(tmp_path / "x", "species")
    with pytest.raises(ParameterError, match="how must be"):
        collection.aggregate(tmp_path / "x", "kind", "mean")
    with pytest.raises(ParameterError, match="no metadata"):
        build(tmp_path, SAMPLES, "bare").aggregate(tmp_path / "x", "kind")
    with pytest.raises(ParameterError, match="set mode"):
        build(tmp_path, SAMPLES, "set", mode="set").aggregate(tmp_path / "x", "kind")
