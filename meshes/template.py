"""Write the template head's mesh to meshes/template.msh. Further arguments, such as --size, are passed on."""

import subprocess
import sys
from pathlib import Path

output = Path(__file__).with_suffix(".msh")
sys.exit(
    subprocess.call(
        [sys.executable, "-m", "eegmeg_fenicsx.cli", "mesh", "template", "-o", output, *sys.argv[1:]]
    )
)
