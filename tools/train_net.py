#!/usr/bin/env python
"""Train or evaluate a config, with Detectron2's usual flags. With no GPU, --num-gpus counts CPU processes."""

import sys

from rsd2.cli.train_net import main

if __name__ == "__main__":
    sys.exit(main())
