"""`python -m assocd.warmup`: as `assocd warm-up`."""

from assocd.warmup import warm_up_aloud

warm_up_aloud()
