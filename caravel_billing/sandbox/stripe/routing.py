"""Endpoints: which SDK type describes each, and which of its parameters the stand-in understands."""

from collections.abc import Callable
from dataclasses import dataclass

from caravel_billing.sandbox.stripe.account import Account, Obj
from caravel_billing.sandbox.stripe.forms import Params, Tree, tree_of
from caravel_billing.sandbox.stripe.refusals import Refusal

# Takes the account, the parameters, and the id in the path if there is one.
Handler = Callable[..., Obj]


@dataclass(frozen=True, slots=True)
class Route:
    handler: Handler
    params_type: str
    returns: str
    modelled: Tree


class Routes(dict[str, Route]):
    def on(
        self, endpoint: str, params_type: str, returns: str, modelled: str = ""
    ) -> Callable[[Handler], Handler]:
        """Registers a handler. `modelled` lists dotted parameter names; any other is refused."""

        def register(handler: Handler) -> Handler:
            self[endpoint] = Route(handler, params_type, returns, tree_of(["expand", *modelled.split()]))
            return handler

        return register

    def retrieve(self, path: str, params_type: str, kind: str) -> None:
        @self.on(f"GET {path}", params_type, kind)
        def read(account: Account, params: Params, object_id: str) -> Obj:
            return account.find(kind, object_id)

    def match(self, method: str, path: str) -> tuple[Route, tuple[str, ...]]:
        if "{" not in path and (route := self.get(f"{method} {path}")):
            return route, ()
        segments = path.split("/")
        for position in range(3, min(len(segments), 5)):
            pattern = "/".join([*segments[:position], "{id}", *segments[position + 1 :]])
            if route := self.get(f"{method} {pattern}"):
                return route, (segments[position],)
        raise Refusal(f"Unrecognized request URL ({method}: {path}), or not in the stand-in.", status=404)
