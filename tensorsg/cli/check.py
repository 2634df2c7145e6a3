"""`tensorsg check`."""

import click


@click.command("check")
@click.option(
    "--device", metavar="DEVICE", help="Such as cpu, cuda or cuda:1; by default cuda, if any."
)
def command(device: str | None) -> None:
    """Check and time every structure on a device.

    Each is compared with an independent chart on the CPU. The table is for pasting into a bug
    report, and the exit status is 1 if any result is wrong.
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
