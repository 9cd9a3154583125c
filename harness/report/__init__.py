"""All that people read, made from a result folder alone, so that a report can be made again later or elsewhere.

- Text, shared by the terminal, the HTML page and CI: `summary` (one measurement), `method_summary` (which method won
  in a run), `run_summary` (whether a run passed), `unit_summary` (whether units did) and `ci` (Markdown and JUnit
  XML). These import no matplotlib.
- Plots: `linear_response`, `distortion`, `loudspeaker`, `room`, `limit_plots` and `study` (methods against each
  other), all in the style of `canvas`. `gallery` draws those for which a measurement's folder has the files.
- The page: `pages` fills the HTML templates in this folder.
"""
