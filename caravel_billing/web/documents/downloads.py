"""A document as a response. One PDF is made at a time, on a thread, so that billing goes on meanwhile."""

import gc
import re

import anyio
from fastapi import Request, Response

from caravel_billing.base.errors import OverLimit
from caravel_billing.core.invoices.documents.reading import get_document, no_such_document
from caravel_billing.core.invoices.documents.settlement import settlement_of
from caravel_billing.core.services import Services
from caravel_billing.core.tenants import limits
from caravel_billing.store.transaction import Tx
from caravel_billing.web.documents.wording import Printout, printout_of

MAX_WAITING = 20
PATIENCE_SECONDS = 20  # with a busy worker, which drawing would slow down
HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Robots-Tag": "noindex, nofollow",
}


class PdfResponse(Response):
    media_type = "application/pdf"


async def pdf_response(
    request: Request, tenant: str, document_id: str, *, is_admin: bool = False
) -> PdfResponse:
    """That tenant's invoice or credit note. Anyone else's is not found."""
    services: Services = request.app.state.services
    turns: anyio.CapacityLimiter = request.app.state.pdf_turns

    def read(tx: Tx) -> Printout:
        document = get_document(tx, services.config, document_id)
        if document.tenant != tenant:
            raise no_such_document(document_id)
        return printout_of(document, settlement_of(tx, document))

    printout = await services.db.read(read)
    if turns.statistics().tasks_waiting >= MAX_WAITING:
        raise OverLimit("Too many PDFs are being made just now: try again in a minute.", wait_seconds=60)
    if not is_admin:
        await services.db.write(limits.spend, services.config, tenant, limits.PDFS)
    deadline = anyio.current_time() + (0 if is_admin else PATIENCE_SECONDS)
    async with turns:
        await request.app.state.turns.until_quiet(deadline)
        content = await anyio.to_thread.run_sync(_draw, printout)
    name = re.sub(r"[^A-Za-z0-9_]+", "-", printout.title)
    return PdfResponse(
        content, headers=HEADERS | {"Content-Disposition": f'attachment; filename="{name}.pdf"'}
    )


def _draw(printout: Printout) -> bytes:
    from caravel_billing.web.documents.layout import draw  # an idle daemon holds no PDF library

    content = draw(printout)
    gc.collect()  # the fonts refer to themselves, and each PDF would leave up to 70 MB of them behind
    return content
