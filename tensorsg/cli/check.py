"""`tensorsg check`."""

import click


@click.command("check")
@click.option(
    "--device", metavar="DEVICE", help="Such as cpu, cuda or cuda:1; by default cuda, if any."
)
def command(device: str | None) -> None:
    """Check and time every structure on a device.

    Each is compared with an independent chart on the CPU. The table is for pasting into a bug
    report, and the exit status is 1 if any result is wrong or raises an error.

    Each structure gets a ragged float32 batch with NaN in its padding. The scores have a deviation
    of 1, and then of 1,000, which takes the kernels' second try. An error is |found - x| / (1 +
    |x|). These are the columns, with the largest error that passes:

    \b
    log Z      1e-4  log_partition(), or matmul in the Log semiring
    marginals  2e-3  its gradient
    entropy    2e-3  entropy()
    best       1e-4  max() and the score of argmax(), or matmul in Max
    samples          argmax() and two samples are derivations, and the
                     mean log probability of 64 samples fits the entropy
    graph      2e-3  on a GPU, log Z and its gradient from a CUDA graph
                     that was captured with other scores
    ms               the time of log Z and its gradient for 8 items
    plain ms         the same with backend="torch" on the same device

    With TRITON_INTERPRET=1 it checks the Triton kernels in their interpreter, on tiny items and
    with no timings.
    """
    from tensorsg.checks.report import check
    from tensorsg.checks.timing import find_device
    from tensorsg.models.hardware import Hardware
    from tensorsg.models.progress import say

    found = find_device(Hardware().kind() if device is None else device)
    text, is_right = check(found, started=lambda name: say(f"checking {name}"))
    click.echo(text)
    if not is_right:
        raise SystemExit(1)
