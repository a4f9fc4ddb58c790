<!-- The constants of envs/cartpole.toml: a 1 kg cart, and a 10 g point mass on a 0.5 m rod. At angle 0 it hangs down. -->
<mujoco model="cart-pole">
  <option timestep="0.002" integrator="RK4" gravity="0 0 -9.81">
    <flag contact="disable"/>
  </option>
  <worldbody>
    <body name="cart">
      <joint name="rail" type="slide" axis="1 0 0"/>
      <geom type="box" size="0.15 0.08 0.05" mass="1"/>
      <body name="pole">
        <joint name="pivot" type="hinge" axis="0 -1 0"/>
        <geom type="capsule" fromto="0 0 0 0 0 -0.5" size="0.005" mass="0"/>
        <geom type="sphere" pos="0 0 -0.5" size="0.01" mass="0.01"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="rail" ctrlrange="-10 10"/>
  </actuator>
</mujoco>
