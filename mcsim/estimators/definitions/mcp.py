"""The definition of quantile regression with the minimax concave penalty (MCP)."""

from mcsim.estimators.definitions.concave import ConcaveDefinition


class MCPDefinition(ConcaveDefinition):
    """The minimax concave penalty of Zhang (2010)."""

    penalty = "mcp"
    default_a = 3.0
    a_must_exceed = 1
