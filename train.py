"""Train a twin: python train.py fit --config configs/train/learned.yaml"""

import sys

from unfolded_et.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
