"""What tools/train_net.py runs."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from rsd2.cli.guard import guarded
from rsd2.cli.options import add_overwrite
from rsd2.errors import Rsd2Error, explaining_gpu_errors

if TYPE_CHECKING:
    from rsd2.engine import Trainer


def main(trainer_type: "type[Trainer]") -> int:
    """Run the process's command line with this trainer, and return its exit status."""
    return guarded(lambda: _launch(trainer_type))


def _launch(trainer_type: "type[Trainer]") -> int:
    import torch
    from detectron2.engine import default_argument_parser, launch
    from detectron2.utils import comm

    parser = default_argument_parser()
    add_overwrite(parser, "a file of the run")
    args = parser.parse_args()
    if not args.config_file:
        raise Rsd2Error("--config-file is required, such as configs/Fusion/cpu.yaml")
    if 0 < torch.cuda.device_count() < args.num_gpus:
        raise Rsd2Error(f"--num-gpus is {args.num_gpus}, but there are {torch.cuda.device_count()} GPUs")
    # Releases after 0.6 can start processes on a CPU, and have that function.
    is_parallel = args.num_gpus * args.num_machines > 1
    if is_parallel and not torch.cuda.is_available() and not hasattr(comm, "create_local_process_group"):
        raise Rsd2Error("Detectron2 0.6 starts several processes only on GPUs; leave out --num-gpus, or upgrade it")
    try:
        launch(_process, args.num_gpus, args.num_machines, args.machine_rank, args.dist_url, (args, trainer_type))
    except torch.multiprocessing.ProcessExitedException as error:
        raise Rsd2Error(f"training stopped: {error}") from error
    return 0


def _process(args: Namespace, trainer_type: "type[Trainer]") -> None:
    def work() -> None:
        from rsd2.config.loading import open_config
        from rsd2.engine import run
        from rsd2.engine.run_folder import RunFolder

        cfg, weights = open_config(Path(args.config_file), args.opts)
        RunFolder(Path(cfg.OUTPUT_DIR)).accept_edits(Path(args.config_file))
        with explaining_gpu_errors():
            start = run.evaluate if args.eval_only else run.train
            start(cfg, resume=args.resume, overwrite=args.overwrite, weights=weights, trainer_type=trainer_type)

    if status := guarded(work):
        sys.exit(status)
