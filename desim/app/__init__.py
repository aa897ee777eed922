"""Study files, the command line and reports. `import desim` never loads this layer."""

from desim.app.study import load_study

__all__ = ["load_study"]
