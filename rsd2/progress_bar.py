"""Show progress on long work."""

import functools

from tqdm import tqdm

progress_bar = functools.partial(tqdm, delay=2, mininterval=1)  # so that short work shows none
