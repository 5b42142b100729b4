"""Results as text and HTML, and a run's folder: the saved result, CSV tables and one self-contained page."""

from hmtm_jax.report.folder import prepare_folder, write_folder, write_report

__all__ = ["prepare_folder", "write_folder", "write_report"]
