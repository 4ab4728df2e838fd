"""State that a change of the settings has made useless is kept for a week, in case the change is taken back.

It stays in the state topic as the journal that it was. The newest journal's Head lists those that are kept.
"""

from monitor.settings import Settings
from monitor.store.catalogue import stored_documents, stored_tables
from monitor.store.layout import Label, Layout

KEPT_SECONDS = 7 * 86_400
MOST_KEPT = 4  # journals

Meanings = dict[tuple[str, str], str]  # by the name and the target of a table or a document


def meanings_in(layout: Layout) -> Meanings:
    labels = [*(table.label for table in layout.tables), *layout.documents]
    return {(label.name, label.target): label.meaning for label in labels}


def meanings_under(settings: Settings) -> Meanings:
    schemas = [*stored_tables(settings), *stored_documents(settings)]
    return {(schema.name, target): Label.of(schema, settings, target).meaning for schema, target in schemas}


def loses_some(stored: Meanings, wanted: Meanings) -> bool:
    """A table that this release no longer has at all does not count."""
    names = {name for name, _ in wanted}
    return any(wanted.get(place) != meaning for place, meaning in stored.items() if place[0] in names)
