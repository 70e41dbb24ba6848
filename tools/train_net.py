#!/usr/bin/env python
"""Train or evaluate a config, with Detectron2's usual flags. With no GPU, --num-gpus counts CPU processes.

To change the training, copy this file and give `main` a subclass of `Trainer`, with its own `build_train_loader`,
`build_evaluator` or `build_hooks`. docs/detectron2.md has an example.
"""

import sys

from rsd2 import Rsd2Error
from rsd2.cli.train_net import main

try:
    from rsd2.engine import Trainer
except Rsd2Error as error:  # Detectron2 is not installed
    sys.exit(f"error: {error}")

if __name__ == "__main__":
    sys.exit(main(Trainer))
