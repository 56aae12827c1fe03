"""What a route needs to serve a browser: its form, and its errors as pages."""

from collections.abc import Callable, Coroutine
from typing import Annotated, Any
from urllib.parse import parse_qsl

from fastapi import Depends, Request, Response
from fastapi.routing import APIRoute

from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.validation import storable
from caravel_billing.web.pages.rendering import Renderer
from caravel_billing.web.responses import Failure, answer_error

MAX_FIELDS = 50


class PageRoute(APIRoute):
    """Answers a browser's errors with a page. Other callers get the envelope, as anywhere."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_kindly(request: Request) -> Response:
            try:
                return await handle(request)
            except Exception as error:
                if "text/html" not in request.headers.get("accept", ""):
                    raise
                status, sentence = explain(error)
                area = request.scope["path"].split("/")[1]
                return Renderer(request).page("error.html", status, area=area, code=status, sentence=sentence)

        return handle_kindly


def explain(error: Exception) -> tuple[int, str]:
    """The status and the sentence that the API would give."""
    answer = answer_error(error)
    return answer.status_code, Failure.model_validate_json(bytes(answer.body)).error


async def _form(request: Request) -> dict[str, str]:
    body = (await request.body()).decode(errors="replace")
    try:
        fields = parse_qsl(body, keep_blank_values=True, max_num_fields=MAX_FIELDS)
    except ValueError:
        raise InvalidInput(f"The form has over {MAX_FIELDS} fields.") from None
    return {name: storable(value) for name, value in fields}


Form = Annotated[dict[str, str], Depends(_form)]
