"""The rows that express a network in an LP or a MIP, one module for each formulation."""
