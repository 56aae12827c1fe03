"""Makes FastAPI's OpenAPI document one that client generators can use."""

from typing import Any

from caravel_billing.web import gate, webhook

_BOUNDS = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum")
_FAILURE = {"application/json": {"schema": {"$ref": "#/components/schemas/Failure"}}}


def completed(document: dict[str, Any]) -> dict[str, Any]:
    document["paths"] |= {webhook.PATH: webhook.OPENAPI_PATH, **gate.OPENAPI_PATHS}
    for methods in document["paths"].values():
        for responses in (operation["responses"] for operation in methods.values()):
            if "default" in responses:  # FastAPI gives it the media type of the success
                responses["default"]["content"] = _FAILURE
            if pdf := responses.get("200", {}).get("content", {}).get("application/pdf"):
                pdf["schema"] = {"type": "string", "format": "binary"}
    _tidy(document)
    return document


def _tidy(part: Any) -> None:
    if isinstance(part, dict):
        if part.get("type") == "integer":  # FastAPI's own model of a schema turns each bound into a float
            part |= {name: int(part[name]) for name in _BOUNDS if name in part}
        if patterns := part.pop("patternProperties", None):  # which generators take for no properties at all
            ((pattern, part["additionalProperties"]),) = patterns.items()
            part["propertyNames"] = part.get("propertyNames", {}) | {"pattern": pattern}
    for each in part.values() if isinstance(part, dict) else part if isinstance(part, list) else ():
        _tidy(each)
