"""Numbers without gaps: each is taken in the commit that stores its document, so none can be lost."""

from sqlalchemy import Text, bindparam, cast, func, select, update

from caravel_billing.config import Config
from caravel_billing.store.document_records import Document, documents
from caravel_billing.store.query import Query
from caravel_billing.store.transaction import Tx

CREDIT_NOTE_MARK = "CN-"

_earlier = documents.alias()
_NEXT = (
    select(func.coalesce(func.max(_earlier.c.position), 0) + 1)
    .where(_earlier.c.series == bindparam("_series"))
    .scalar_subquery()
)
_GIVE_NUMBER = Query(
    update(documents)
    .where(documents.c.id == bindparam("_id"))
    .values(position=_NEXT, number=bindparam("_prefix", type_=Text) + cast(_NEXT, Text))
)


def add_numbered(tx: Tx, config: Config, document: Document) -> None:
    """It can be read at once, and has its number once the transaction has ended."""
    prefix = config.invoicing.number_prefix + (CREDIT_NOTE_MARK if document.series == "credit_note" else "")
    tx.add(document)
    tx.in_commit_order(
        lambda: tx.run(_GIVE_NUMBER, {"_id": document.id, "_series": document.series, "_prefix": prefix})
    )
