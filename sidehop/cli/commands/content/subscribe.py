"""`sidehop subscribe`, `unsubscribe` and `subscriptions`."""

import os
import unicodedata

from agent.subscriptions.subscription import Subscription
from protocol.defaults import PATIENCE_S
from protocol.errors import BadInput
from protocol.units import parse_duration, show_count, show_duration
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Flag, Json, Output, parsed
from sidehop.cli.output import printable, report, table, warn
from sidehop.cli.output.freshness import tell_freshness


def subscribe(
    prefix: str,
    /,
    *,
    output: Output,
    wait: str = show_duration(PATIENCE_S),
    new_only: Flag = False,
    no_early: Flag = False,
    dir: Dir = None,
    json: Json = False,
) -> None:
    """Get what is published under a prefix, now and whenever more is.

    A new version replaces the old file, and one that you have changed is kept beside it. The agent does the
    work. Subscribe again to get back files that you have deleted.

    Parameters
    ----------
    prefix
        A published folder, or the start of some names. End a folder that is still to come with a slash.
    output
        The folder that the files go to.
    wait
        How long each file waits for peers.
    new_only
        Pass over what is published already.
    no_early
        Leave the origin alone until each wait ends, even on a free uplink or to supply a crowd.
    """
    patience_s, client = parsed("wait", parse_duration, wait), LocalClient(dir, "agent")
    if output.exists() and not output.is_dir():
        raise BadInput(f"{output} is not a folder; choose another with -o")
    if not output.absolute().parent.is_dir():
        raise BadInput(f"{output.absolute().parent} is not a folder; make it first, or choose another -o")
    terms = {
        "folder": os.path.realpath(output),
        "patience_s": patience_s,
        "new_only": new_only,
        "refuses_early": no_early,
    }
    made = client.call("subscribe", Subscription, prefix=unicodedata.normalize("NFC", prefix), **terms)
    tell_freshness(client)
    if made.error:
        warn(made.error)
    so_far = f"{show_count(len(made.versions), 'file')} so far" + ", passed over" * new_only
    report(made, printable(f"subscribed to {made.prefix!r} in {made.folder}: {so_far}"), as_json=json)


def unsubscribe(prefix: str, /, *, dir: Dir = None, json: Json = False) -> None:
    """End a subscription. Its files stay, and its open requests go on.

    One that the organiser pushed is ended for good, and its open requests are cancelled.

    Parameters
    ----------
    prefix
        As `sidehop subscriptions` lists it.
    """
    ended = LocalClient(dir, "agent").call(
        "unsubscribe", Subscription, prefix=unicodedata.normalize("NFC", prefix)
    )
    for_good = "; no push will bring it back" * ended.pushed
    report(ended, f"no longer subscribed to {ended.prefix!r}{for_good}", as_json=json)


def subscriptions(*, dir: Dir = None, json: Json = False) -> None:
    """List the subscriptions."""
    listed = LocalClient(dir, "agent").call("subscriptions", list[Subscription])
    rows = [
        (
            *(one.prefix, len(one.versions), show_duration(one.patience_s), one.folder),
            "; ".join(
                filter(None, ["pushed" * one.pushed, "no early downloads" * one.refuses_early, one.error])
            ),
        )
        for one in listed
    ]
    text = table(("prefix", "files", "wait", "folder", ""), rows, "<>><<") if rows else "no subscriptions"
    text += "".join(f"\n{printable(note)}" for one in listed for note in one.notes)
    report({"subscriptions": listed}, text, as_json=json)
