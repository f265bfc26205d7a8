"""Index four bee viruses, and tell which of them 2,000 real reads match."""

import tempfile
from pathlib import Path

from obikmer_dask import build_collection

DATA = Path(__file__).parent / "data"
READS = DATA / "SRR059298_2000.fastq.gz"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        viruses = build_collection(DATA / "viruses", Path(folder) / "viruses.obk")
        print(f"Indexed {len(viruses):,} distinct {viruses.k}-mers of four bee viruses.\n")
        matches = viruses.query_files(READS).compute()

    summary = (
        matches.assign(complete=matches["hits"] == matches["kmers"])
        .groupby("sample", observed=True)
        .agg(reads=("query", "size"), complete=("complete", "sum"), hits=("hits", "sum"))
        .sort_values("hits", ascending=False)
    )
    print(f"{matches['query'].nunique():,} of the 2,000 reads share a k-mer with one at least:\n")
    headings = ["reads with a hit", "with every k-mer", "k-mers found"]
    print(summary.rename_axis(None).to_string(header=headings, col_space=18))
    print(f"\nThe best match is {summary.index[0]}.")


if __name__ == "__main__":
    main()
