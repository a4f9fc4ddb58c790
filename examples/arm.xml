<mujoco model="desk arm">
  <!-- Four joints, and 0.65 m from the shoulder to the tool. A control of 1 is a motor's greatest torque. -->
  <compiler angle="degree"/>
  <option timestep="0.002"><flag contact="disable"/></option>
  <default>
    <joint axis="0 1 0" damping="0.3" armature="0.03"/>
    <geom type="capsule" density="600" rgba="0.8 0.83 0.88 1"/>
    <motor ctrlrange="-1 1"/>
    <default class="motor">
      <geom type="cylinder" zaxis="0 1 0" rgba="0.15 0.39 0.78 1"/>
    </default>
  </default>
  <worldbody>
    <geom type="cylinder" size="0.09 0.02" pos="0 0 0.02" rgba="0.3 0.33 0.4 1"/>
    <body name="turret" pos="0 0 0.04">
      <joint name="waist" axis="0 0 1" range="-170 170"/>
      <geom type="cylinder" size="0.05 0.05" pos="0 0 0.05"/>
      <body name="upper arm" pos="0 0 0.14">
        <joint name="shoulder" range="-100 100"/>
        <geom class="motor" size="0.045 0.055"/>
        <geom fromto="0 0 0.05 0 0 0.26" size="0.028"/>
        <body name="forearm" pos="0 0 0.3">
          <joint name="elbow" range="-10 160"/>
          <geom class="motor" size="0.036 0.042"/>
          <geom fromto="0 0 0.04 0 0 0.22" size="0.022"/>
          <body name="hand" pos="0 0 0.25">
            <joint name="wrist" range="-110 110"/>
            <geom class="motor" size="0.026 0.03"/>
            <geom fromto="0 0 0.03 0 0 0.09" size="0.011" rgba="0.92 0.53 0.12 1"/>
            <site name="tool" pos="0 0 0.1"/>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="waist" joint="waist" gear="8"/>
    <motor name="shoulder" joint="shoulder" gear="14"/>
    <motor name="elbow" joint="elbow" gear="8"/>
    <motor name="wrist" joint="wrist" gear="3"/>
  </actuator>
</mujoco>
