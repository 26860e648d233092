"""From a command line to an exit status. A failure of reorderd's own is never 1, which means "no such rule"."""

from __future__ import annotations

import gc
import os

from reorderd.dropin.arguments import BEYOND_ANY_CHAIN, LIST_OR_ZERO, Action, Command
from reorderd.dropin.finding import check
from reorderd.dropin.guard_tree import is_guard_chain, may_hold_guards
from reorderd.dropin.printout import ChangedMeanwhileError, UnprintableError
from reorderd.dropin.real import OTHER_PROBLEM, RESOURCE_PROBLEM, Outcome, Real, RealError, managed_real, to_bytes
from reorderd.dropin.rule_prefilter import AddressesInDoubtError
from reorderd.dropin.settings import Settings, read_settings
from reorderd.errors import ReorderdError

TYPE_CHECKING = False  # Without importing typing.
if TYPE_CHECKING:
    from collections.abc import Callable

    from reorderd.dropin.session import Session

_TABLES = ("filter", "raw", "mangle", "nat", "security")
_ATTEMPTS = 8


def run(tool: str, words: list[str], *, on_path: bool = False, real: str | None = None) -> int:
    """Carry a command out, print its output and return its exit status. The scripts of every release call this."""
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
                try:
                    os.write(2, f"reorderd: cannot write the output: {error.strerror}\n".encode())
                finally:
                    return RESOURCE_PROBLEM  # noqa: B012
    return outcome.status


def outcome_of(tool: str, words: list[str], *, on_path: bool = False, real: str | None = None) -> Outcome:
    """Carry a command out. It stands in for the command at the path `real`, or with `on_path` for the next on PATH."""
    stem, _, kind = tool.partition("-")
    settings = read_settings()

    def real_command(wait: str | None) -> Real:
        if real or settings.backend in ("nft", "legacy") or (settings.backend and on_path):
            return Real(stem, "auto" if real else settings.backend or "auto", wait, real)
        return managed_real(stem, wait)

    if kind == "save":
        return _save(real_command, settings, words)
    carry_out = _restore if kind == "restore" else _iptables
    return _without_raising(lambda: carry_out(real_command, settings, words))


def _without_raising(command: Callable[[], Outcome]) -> Outcome:
    try:
        return command()
    except RealError as error:
        return Outcome(error.outcome.status, "", error.outcome.stderr)
    except ReorderdError as error:
        return Outcome(RESOURCE_PROBLEM, "", _message(*error.lines))
    except ImportError as error:
        return Outcome(RESOURCE_PROBLEM, "", _message(f"nothing was changed: {error}. Install reorderd again"))
    except KeyboardInterrupt:
        return Outcome(130)
    except Exception:  # Python's own status would be 1.
        import traceback

        return Outcome(RESOURCE_PROBLEM, "", traceback.format_exc())


def _message(*lines: str) -> str:
    from reorderd.text import printable

    return "reorderd: " + "".join(f"{printable(line)}\n" for line in lines)


def _until_undisturbed(command: Callable[[], Outcome]) -> Outcome:
    for _ in range(_ATTEMPTS - 1):
        try:
            return command()
        except ChangedMeanwhileError:
            continue
    return command()


def _in_a_session(real: Real, settings: Settings, command: Callable[[Session], Outcome], is_a_listing: bool) -> Outcome:
    from reorderd.dropin.session import Session

    session = Session(real, settings)
    outcome = _until_undisturbed(lambda: session.run(lambda: command(session), is_a_listing=is_a_listing))
    outcome.stderr += "".join(_message(f"warning: {warning}") for warning in dict.fromkeys(session.warnings))
    return outcome


def _save(real_command: Callable[[str | None], Real], settings: Settings, words: list[str]) -> Outcome:
    done = []

    def flat() -> Outcome:
        from reorderd.dropin.saving import save

        done.append(_in_a_session(real_command(None), settings, lambda session: save(session, words), True))
        return done[0]

    failure = _without_raising(flat)
    if done:
        return failure
    as_it_is = _without_raising(lambda: real_command(None).run(words, "-save"))
    note = _message("the rules were saved as the kernel holds them, with any guard chains. They load and act the same")
    return as_it_is if as_it_is.status else Outcome(RESOURCE_PROBLEM, as_it_is.stdout, failure.stderr + note)


def _restore(real_command: Callable[[str | None], Real], settings: Settings, words: list[str]) -> Outcome:
    from reorderd.dropin.restoring import Load, restore

    real = real_command((load := Load(words)).wait)
    if load.text is None:
        return real.run(words, "-restore", None)
    return _in_a_session(real, settings, lambda session: restore(session, load), False)


def _is_for_iptables_alone(command: Command) -> bool:
    """Tell whether iptables refuses the command or prints its help, or whether it names a guard chain itself."""
    action, chain, number = command.action, command.chain, command.number
    has_bad_number = not 0 < number <= BEYOND_ANY_CHAIN if number is not None else action is Action.REPLACE
    lacks_chain = not chain and (chain == "" or action not in (*LIST_OR_ZERO, Action.FLUSH, Action.DELETE_CHAIN))
    return not action or has_bad_number or lacks_chain or command.table not in _TABLES or is_guard_chain(chain or "")


def _iptables(real_command: Callable[[str | None], Real], settings: Settings, words: list[str]) -> Outcome:
    command = Command(words)
    real, root = real_command(command.value("w")), command.chain or ""
    if command.ignores_order or (not command.is_in_doubt and _is_for_iptables_alone(command)):
        return real.run(words)
    is_a_listing = command.action in LIST_OR_ZERO
    try:
        if command.action is Action.CHECK and not command.is_in_doubt:
            outcome = _until_undisturbed(lambda: check(real, command, root))
            if outcome.status != OTHER_PROBLEM or real.backend == "legacy":
                return outcome
            return _in_a_session(real, settings, lambda session: _check_again(session, command, root), True)
        return _in_a_session(real, settings, lambda session: _helped(session, command), is_a_listing)
    except AddressesInDoubtError:
        from reorderd.dropin.editing import on_the_flat_chain

        return _in_a_session(real, settings, lambda session: on_the_flat_chain(session, command, root), False)
    except UnprintableError:
        # A specification needs no order, so it is enough that the kernel shows no guard.
        by_specification = command.action in (Action.CHECK, Action.DELETE) and command.number is None
        if by_specification and not command.is_in_doubt and not may_hold_guards(real, command.table, root):
            return real.run(words)
        raise


def _check_again(session: Session, command: Command, root: str) -> Outcome:
    """Confirm a "no such rule" from nft, whose answers an open transaction can tear."""
    outcome = check(session.real, command, root)
    if outcome.status and session.is_marked(command.table, root):
        session.require_no_commit_since_the_start()
    return outcome


def _helped(session: Session, command: Command) -> Outcome:
    from reorderd.dropin import deleting, editing

    root = command.chain or ""
    if command.is_in_doubt:
        return editing.in_doubt(session, command)
    if command.action in LIST_OR_ZERO:
        from reorderd.dropin.listing import list_or_zero

        return list_or_zero(session, command)
    if command.number:
        return editing.by_number(session, command, root, command.number)
    if command.action is Action.DELETE:
        return deleting.delete(session, command, root)
    whole_chains = {Action.FLUSH: editing.flush, Action.DELETE_CHAIN: editing.delete_chain}
    return whole_chains.get(command.action, editing.rename)(session, command)
