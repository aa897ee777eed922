"""The application layer: study files, the command line, validation and reports.

A study is a TOML file that holds a model, its input data and the questions to ask of it.
`import desim` never loads this layer.
"""

from desim.app.reporting import write_report
from desim.app.study import Study, load_study

__all__ = ["Study", "load_study", "write_report"]
