"""The tables as their administrator knows them."""

from collections.abc import Iterable
from dataclasses import replace

from reorderd.indexing.finding.survey import survey_of
from reorderd.packets.model.journey import Firewall
from reorderd.rules.dumps.misprints import held_back
from reorderd.rules.dumps.savefile import FileChain
from reorderd.rules.meaning.interpret import Context, Interpreter
from reorderd.rules.model import Family, Table


def flat(table: Table, notes: list[str]) -> Table:
    """Take a table's indexes out, unless one does not act as its flat chain would."""
    survey = survey_of(table, Interpreter(Context(table.family, table.name, table.user_chains)))
    if skipping := [name for name, index in survey.indexes.items() if index.skipping]:
        notes.append(
            f"The index of {table.label} {skipping[0]} is damaged, so this table is shown with its guard chains. "
            "`reorderd restore` mends that."
        )
        return table
    result = survey.flat(table)
    for name, index in survey.indexes.items():
        if isinstance(chain := result.chains[name], FileChain):
            holders = ((table.chains[holder], position) for holder, position in index.origins)
            lines = [holder.source_lines[at] for holder, at in holders if isinstance(holder, FileChain)]
            result.chains[name] = replace(chain, source_lines=lines)
    return result


def firewall_of(family: Family, tables: Iterable[Table], notes: list[str]) -> Firewall:
    """Make the model of one family's tables, and add to `notes` what had to be assumed."""
    own = [flat(held_back(table), notes) for table in tables if table.family == family]
    for table in own:
        if unset := [name for name, chain in table.chains.items() if chain.policy == "-" and table.name == "filter"]:
            notes.append(f"The file sets no policy for {', '.join(unset)}, so ACCEPT is assumed, as after a boot.")
        notes += [
            f"{table.label} {name} cannot be read, so it may do anything: {chain.unreadable}"
            for name, chain in table.chains.items()
            if chain.unreadable
        ]
    return Firewall(family, own)
