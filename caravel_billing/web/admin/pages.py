"""The console's first page, the search, a tenant, and the monthly report."""

import io
from functools import partial

from fastapi import Request, Response

from caravel_billing.base.clock import add_months, month_name, month_start
from caravel_billing.base.keys import parse_pubkey
from caravel_billing.core.invoices.documents.reading import get_document
from caravel_billing.core.usage.statements import parse_month
from caravel_billing.operations.attention import read_concerns
from caravel_billing.operations.report import sections
from caravel_billing.operations.report.monthly import check_begun
from caravel_billing.operations.report.recent import quick_report, recent_reports
from caravel_billing.operations.report.spreadsheet import write_csv
from caravel_billing.operations.search import search
from caravel_billing.web.access import AppServices
from caravel_billing.web.admin.access import admin_router
from caravel_billing.web.admin.charts import charts_of
from caravel_billing.web.admin.forms import FORMS
from caravel_billing.web.admin.tenant import read_tenant_page
from caravel_billing.web.documents.downloads import pdf_response
from caravel_billing.web.pages.rendering import Render

router = admin_router()


@router.get("")
async def show_overview(services: AppServices, render: Render, done: str = "") -> Response:
    reports = await recent_reports(services.db, services.config)
    return render.page(
        "admin/overview.html",
        concerns=await services.db.read(read_concerns, services.config),
        charts=charts_of(reports) if reports else [],
        latest=reports[-1] if reports else None,
        forms=FORMS,
        done=FORMS.get(done),
    )


@router.get("/search")
async def show_matches(services: AppServices, render: Render, q: str = "") -> Response:
    matches = await search(services, q)
    if len(matches) == 1:
        return render.redirect(f"admin/tenants/{matches[0].tenant}")
    return render.page("admin/matches.html", matches=matches)


@router.get("/tenants/{pubkey}")
async def show_tenant(services: AppServices, render: Render, pubkey: str, done: str = "") -> Response:
    page = await services.db.read(read_tenant_page, services.config, parse_pubkey(pubkey))
    return render.page(
        "admin/tenant.html", page=page, forms=FORMS, done=FORMS.get(done), now=services.clock.now()
    )


@router.get("/invoices/{id}/pdf")
async def download_document(request: Request, services: AppServices, id: str) -> Response:
    document = await services.db.read(get_document, services.config, id)
    return await pdf_response(request, document.tenant, id, is_admin=True)


@router.get("/report")
async def show_report(services: AppServices, render: Render, month: str = "") -> Response:
    start = _month(services, month)
    report = await quick_report(services.db, services.config, start)
    return render.page(
        "admin/report.html",
        report=report,
        start=start,
        earlier=month_name(add_months(start, -1)),
        later=None if report.running else month_name(add_months(start, 1)),
        status=sections.status(report),
        headlines=sections.headlines(report),
        sections=sections.sections(report),
        cells=partial(sections.cells, currency=report.currency),
    )


@router.get("/report.csv")
async def download_payments(services: AppServices, render: Render, month: str = "") -> Response:
    start, file = _month(services, month), io.BytesIO()
    await services.db.long_read(write_csv, start, services.config.billing.currency, file)
    return Response(file.getvalue(), headers=render.csv_headers(f"payments-{month_name(start)}"))


def _month(services: AppServices, text: str) -> int:
    now = services.clock.now()
    check_begun(start := parse_month(text) if text else month_start(now), now)
    return start
