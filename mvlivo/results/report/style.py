"""The page's style sheet."""

STYLE = """
:root {
  color-scheme: light dark;
  --ink: #1c2230; --faint: #596275; --page: #f3f4f7; --card: #fff; --rule: #dde1e8;
  --blue: #2563c9; --green: #17854a; --amber: #eda320; --red: #d62f2f; --purple: #a435d1;
}
@media (prefers-color-scheme: dark) {
  :root {
    --ink: #e6e9f0; --faint: #a0a9bc; --page: #12151b; --card: #1c2029; --rule: #333a48;
    --blue: #6ea4ff; --green: #45c482; --red: #ff6b6b; --purple: #d28af0;
  }
}
body {
  max-width: 1080px; margin: 0 auto; padding: 16px 12px; overflow-wrap: anywhere;
  font: 15px/1.45 system-ui, sans-serif; color: var(--ink); background: var(--page);
}
h1 { font-size: 24px; margin: 4px 0 12px; }
h2 { font-size: 18px; margin: 0 0 6px; }
h3 { font-size: 15px; margin: 12px 0 0; }
section { margin: 12px 0; padding: 14px 16px; border-radius: 8px; background: var(--card); }
figure { margin: 0; display: flex; flex-direction: column; justify-content: space-between; }
img { display: block; max-width: 100%; height: auto; margin-top: 8px; border-radius: 4px; }
pre { margin: 8px 0 0; font-size: 13px; white-space: pre-wrap; }
summary { margin-top: 12px; cursor: pointer; color: var(--blue); }
a { color: var(--blue); }
.note { margin: 0 0 4px; color: var(--faint); }
.columns {
  display: grid; gap: 0 28px;
  grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr));
}

#warnings { border-left: 6px solid var(--amber); }
#warnings ul { margin: 0; padding-left: 20px; white-space: pre-line; }
#no-warnings { border-left: 6px solid var(--green); }
#no-warnings h2 { margin: 0; }
dl {
  display: grid; gap: 10px; margin: 0; grid-template-columns: repeat(auto-fit, minmax(120px, 1fr));
}
dt { color: var(--faint); font-size: 13px; }
dd { margin: 0; font-size: 20px; font-weight: 600; }

table { width: 100%; border-collapse: collapse; table-layout: fixed; }
th, td { padding: 3px 8px 3px 0; border-top: 1px solid var(--rule); vertical-align: top; }
#recordings th { width: auto; }
th { width: 38%; text-align: left; font-weight: 400; color: var(--faint); }
.timing th { width: 8.5em; }
.number { width: 4em; text-align: right; font-variant-numeric: tabular-nums; }
.bar { height: 12px; margin-top: 5px; border-radius: 2px; background: var(--blue); }

.plot { position: relative; margin: 8px 10px 26px 40px; outline: 1px solid var(--rule); }
.plot svg { position: absolute; width: 100%; height: 100%; overflow: visible; }
.plot span { position: absolute; font-size: 12px; color: var(--faint); white-space: nowrap; }
.plot .x { top: 100%; transform: translate(-50%, 3px); }
.plot .y { right: 100%; transform: translate(-6px, -50%); }
path {
  fill: none; stroke: var(--mark); stroke-width: 2px; stroke-linecap: round; stroke-linejoin: round;
  vector-effect: non-scaling-stroke;
}
.grid { --mark: var(--rule); stroke-width: 1px; }
.path { --mark: var(--blue); }
.series { --mark: var(--blue); stroke-width: 1.5px; }
.weak { --mark: var(--amber); stroke-width: 9px; }
.loop { --mark: var(--purple); }
.loop-end { --mark: var(--purple); stroke-width: 7px; }
.break { --mark: var(--red); }
.restart { --mark: var(--red); stroke-width: 12px; }
.start { --mark: var(--green); stroke-width: 16px; }
.end { --mark: var(--ink); stroke-width: 9px; }
.legend { display: flex; flex-wrap: wrap; gap: 2px 18px; margin: 0; }
.legend span::before { content: "\\25cf\\a0"; color: var(--mark); }
"""
