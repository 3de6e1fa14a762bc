"""Compare many generated networks with the tests' oracle in exact fractions, job by job.

python experiments/queueing_oracle.py FIRST_SEED END_SEED
"""

import sys
from collections import Counter
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import pdes


def main(first: int, end: int) -> int:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    check, networks, support = (
        import_module(f"queueing.{name}") for name in ("oracle_check", "tied_networks", "support")
    )
    counts: Counter[str] = Counter()
    with patch("pdes.queueing.build.placement.features_of", support.with_every_feature):
        for seed in range(first, end):
            try:
                is_decided = check.agrees_with_oracle(*networks.generate(seed))
                counts["agree" if is_decided else "left open by the rules"] += 1
            except (AssertionError, pdes.InputError, pdes.RunError) as difference:
                counts["differ"] += 1
                print(f"seed {seed} differs: {str(difference)[:100]}", flush=True)
    print(dict(counts))
    return counts["differ"]


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]), int(sys.argv[2]))))
