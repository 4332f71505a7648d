"""The `dbt` command."""
