"""Write tests/stored/rtk_ball.xml and .mha: RTK's own projections of a soft ball, on a skewed orbit.

It needs the extra `benchmark`.
"""

from pathlib import Path

import itk
import numpy as np
from itk import RTK

if __name__ == "__main__":
    stored, image_type = Path(__file__).parents[1] / "tests/stored", itk.Image[itk.F, 3]
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in range(10, 360, 50):
        geometry.AddProjection(350, 500, angle, 2, -3, 4, 6, 5, -2)
    z, y, x = np.ogrid[-23.6:24:0.8, -15.6:16:0.8, -23.6:24:0.8]
    volume = itk.image_from_array((0.1 * np.exp(-((z - 8) ** 2 + (y - 2) ** 2 + (x + 5) ** 2) / 18)).astype("f4"))
    volume.SetSpacing([0.8] * 3)
    volume.SetOrigin([-23.6, -15.6, -23.6])
    views = itk.image_from_array(np.zeros((7, 20, 37), "f4"))
    views.SetSpacing([1.5, 2.0, 1.0])
    views.SetOrigin([-30.0, -14.0, 0.0])
    project = RTK.JosephForwardProjectionImageFilter[image_type, image_type].New(Geometry=geometry)
    project.SetInput(0, views)
    project.SetInput(1, volume)
    project.Update()
    itk.imwrite(project.GetOutput(), str(stored / "rtk_ball.mha"))
    writer = RTK.ThreeDCircularProjectionGeometryXMLFileWriter.New()
    writer.SetFilename(str(stored / "rtk_ball.xml"))
    writer.SetObject(geometry)
    writer.WriteFile()
