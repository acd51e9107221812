"""Running notebooks in a Jupyter kernel of this interpreter."""

from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient


def execute(notebook, folder, client=NotebookClient):
    """Run every cell in `folder`, and raise at the first error."""
    # With no folders to search, "python3" cannot be a kernel of some other environment.
    manager = AsyncKernelManager(
        kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
    )
    running = client(notebook, km=manager, timeout=900, startup_timeout=300, record_timing=False)
    return running.execute(cwd=str(folder), cleanup_kc=True)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def standard_error(notebook):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr")
