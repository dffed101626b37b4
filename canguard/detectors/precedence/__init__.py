"""The Report Precedence Graph, and which identifier disturbs it."""
