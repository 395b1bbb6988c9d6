"""The files that make an output folder a BIDS derivative."""

import json
from pathlib import Path

from torchrecon import __version__
from torchrecon.batch.bids import DESCRIPTION
from torchrecon.batch.names import CHANGE_MAPS, REPORTS, SUMMARY, TABLE
from torchrecon.batch.store import Store

BIDS_VERSION = "1.10.0"
OUTSIDE_BIDS = (TABLE, SUMMARY, REPORTS, CHANGE_MAPS)


def mark_as_derivative(store: Store, root: Path) -> None:
    """Of the data set at `root`. A file that is there stays, as its owner may have added to it."""
    description = {
        "Name": "torchrecon reconstructions from simulated undersampling",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "torchrecon", "Version": __version__}],
        "DatasetLinks": {"source": root.as_uri()},
    }
    texts = {
        DESCRIPTION: json.dumps(description, indent=2) + "\n",
        ".bidsignore": "".join(f"{name}\n" for name in OUTSIDE_BIDS),
        "README": (
            "Reconstructions by torchrecon, from k-space that was simulated from images of the\n"
            "source data set, not measured. The desc label names the method and the sampling.\n"
            "Scores are in results.csv and summary.html. Research software, not for diagnosis.\n"
        ),
    }
    for name, text in texts.items():
        if not (store.folder / name).exists():
            store.write(name, text)
