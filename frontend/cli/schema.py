import typer


def schema() -> None:
    """Print the JSON Schema of design files, for editors.

    \b
    zedloop schema > zedloop.schema.json
    """
    import json

    from zedloop.design.document import json_schema

    typer.echo(json.dumps(json_schema(), indent=2))
