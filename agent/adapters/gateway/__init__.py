"""Content over plain HTTP on loopback, for curl, a browser, a player or a package manager."""

from agent.adapters.gateway.server import SECRET_FILE, Gateway, gateway_app, running_gateway

__all__ = ["SECRET_FILE", "Gateway", "gateway_app", "running_gateway"]
