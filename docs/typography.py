"""A MkDocs hook that keeps a figure and its interval on one line."""


def on_page_markdown(markdown, **_):
    return markdown.replace(
        " ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}"
    )
