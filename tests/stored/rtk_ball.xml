<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>350</SourceToIsocenterDistance>
    <SourceToDetectorDistance>500</SourceToDetectorDistance>
    <SourceOffsetX>5</SourceOffsetX>
    <SourceOffsetY>-2</SourceOffsetY>
    <ProjectionOffsetX>2</ProjectionOffsetX>
    <ProjectionOffsetY>-3</ProjectionOffsetY>
    <InPlaneAngle>6</InPlaneAngle>
    <OutOfPlaneAngle>4</OutOfPlaneAngle>
  <Projection>
    <GantryAngle>10</GantryAngle>
    <Matrix>
        -489.819842067754   -52.3461880135902    85.7053027365641                1450
         45.6200817968613    -496.11940148157   -42.2533739530511               -1350
        0.173225179433661 -0.0697564737441253   0.982408810822135                -350
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>60</GantryAngle>
    <Matrix>
        -249.196054552595   -52.3461880135902    430.314074828916                1450
        -3.04393898785407    -496.11940148157    -62.106955399592               -1350
        0.863915809427104 -0.0697564737441253   0.498782025129912                -350
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>110</GantryAngle>
    <Matrix>
         169.459569569396   -52.3461880135902    467.495808410943                1450
          -49.53329432893    -496.11940148157   -37.5897888593734               -1350
         0.93740357679046 -0.0697564737441253    -0.3411869994464                -350
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>160</GantryAngle>
    <Matrix>
         467.049077876639   -52.3461880135902    170.686951624977                1450
        -60.6348367353314    -496.11940148157    13.7824543405153               -1350
          0.3411869994464 -0.0697564737441253   -0.93740357679046                -350
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>210</GantryAngle>
    <Matrix>
         430.967151179858   -52.3461880135902   -248.064893131541                1450
        -28.4173492087445    -496.11940148157    55.3081706216808               -1350
       -0.498782025129912 -0.0697564737441253  -0.863915809427104                -350
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>260</GantryAngle>
    <Matrix>
         86.9916120439981   -52.3461880135902   -489.593031031317                1450
         24.1021967922984    -496.11940148157    57.3203592395757               -1350
       -0.982408810822135 -0.0697564737441253  -0.173225179433661                -350
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>310</GantryAngle>
    <Matrix>
        -319.132890442778   -52.3461880135902   -381.343775140075                1450
         59.4025361373766    -496.11940148157    18.3814627822804               -1350
       -0.764178397356799 -0.0697564737441253   0.641221811375735                -350
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
