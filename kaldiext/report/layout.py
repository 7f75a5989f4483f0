"""The head and the style that every page has."""

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2430; max-width: 1180px;
  margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccd; margin-top: 2em; overflow-wrap: anywhere }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(350px, 1fr)); gap: 1em }
figure { margin: 0 } figcaption { font-weight: 600 } figcaption small { display: block;
  font-weight: 400; color: #556 }
svg { width: 100%; height: auto }
table { border-collapse: collapse; margin: 1em 0 } th, td { padding: .2em .8em;
  text-align: right; border-bottom: 1px solid #e3e5ea }
.name { text-align: left; overflow-wrap: anywhere }
"""


def page_head(title: str, style: str = "") -> str:
    """Return the start of a page, up to its heading. `style` is added to what all pages share."""
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" '
        f'content="width=device-width"><title>{title}</title><style>{_STYLE}{style}</style>\n'
        f"<h1>{title}</h1>"
    )
