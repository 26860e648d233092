"""From a command line to an exit status."""

import gc
import os

from reorderd.dropin.arguments import BEYOND_ANY_CHAIN, Command
from reorderd.dropin.finding import check
from reorderd.dropin.printout import is_guard_chain
from reorderd.dropin.real import Outcome, Real, RealError, managed_real, to_bytes
from reorderd.dropin.settings import read_settings
from reorderd.errors import ReorderdError, StateError

TYPE_CHECKING = False  # Without importing typing.
if TYPE_CHECKING:
    from reorderd.dropin.session import Session

_TABLES = ("filter", "raw", "mangle", "nat", "security")
_RESOURCE_PROBLEM = 4
"""iptables' own status for "not now". Ours must never be 1, which means "no such rule"."""


def outcome_of(tool: str, words: list[str], *, on_path: bool = False, real: str | None = None) -> Outcome:
    """`on_path` says that the command stands in for the next one on PATH."""
    try:
        return _carry_out(tool, words, on_path, real)
    except RealError as error:
        return Outcome(error.outcome.status, "", error.outcome.stderr)
    except ReorderdError as error:
        return Outcome(_RESOURCE_PROBLEM, "", _message(error))
    except KeyboardInterrupt:
        return Outcome(130)
    except Exception:  # Python's own status would be 1.
        import traceback

        return Outcome(_RESOURCE_PROBLEM, "", traceback.format_exc())


def run(tool: str, words: list[str], *, on_path: bool = False, real: str | None = None) -> int:
    gc.disable()  # There are no cycles to find, only rules to search.
    outcome = outcome_of(tool, words, on_path=on_path, real=real)
    # Only now that the lock is free, since a pager may take its time.
    for descriptor, text in ((1, outcome.stdout), (2, outcome.stderr)):
        try:
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(to_bytes(text))
        except BrokenPipeError:
            return 141
        except OSError as error:
            if text and descriptor == 1:
                os.write(2, f"reorderd: cannot write the output: {error.strerror}\n".encode())
                return _RESOURCE_PROBLEM
    return outcome.status


def _message(error: ReorderdError, kind: str = "") -> str:
    from reorderd.text import printable

    return f"reorderd: {kind}" + "".join(f"{printable(line)}\n" for line in error.lines)


def _needs_no_help(command: Command) -> bool:
    if command.action in ("", "A", "N", "P") or (command.action == "I" and command.number in (None, 1)):
        return True
    has_bad_number = not 0 < command.number <= BEYOND_ANY_CHAIN if command.number is not None else command.action == "R"
    lacks_chain = command.chain is None and command.action not in "LSZFX"
    return has_bad_number or lacks_chain or command.table not in _TABLES or is_guard_chain(command.chain or "")


def _carry_out(tool: str, words: list[str], on_path: bool, path: str | None) -> Outcome:
    settings, stem = read_settings(), tool.removesuffix("-save")
    command = Command(words if tool == stem else [])
    wait, root = command.value("w"), command.chain or ""
    real = (
        Real(stem, "auto", wait, path)
        if path
        else managed_real(stem, wait)
        if settings["backend"] == "auto" and not on_path
        else Real(stem, settings["backend"], wait)
    )
    if tool == stem and _needs_no_help(command):
        return real.run(words)
    if command.action == "C":
        outcome, certain = check(real, command, root)
        if certain:
            return outcome

    from reorderd.dropin.session import locked

    with locked(real, settings["state_dir"]) as session:
        if tool != stem:
            from reorderd.dropin.saving import save

            outcome = save(session, words)
        else:
            outcome = _helped(session, command)
        try:
            session.recorded.save()
        except StateError as error:  # The command has been carried out, and the next look at the chain finds out.
            outcome.stderr += _message(error, "warning: ")
    return outcome


def _helped(session: "Session", command: Command) -> Outcome:
    from reorderd.dropin import deleting, editing, listing

    action, root = command.action, command.chain or ""
    if action == "C":
        return check(session.real, command, root)[0]
    if action in "DIR":
        number = command.number
        return editing.by_number(session, command, root, number) if number else deleting.delete(session, command, root)
    whole_chains = {"F": editing.flush, "X": editing.delete_chain, "E": editing.rename}
    return whole_chains.get(action, listing.list_or_zero)(session, command)
