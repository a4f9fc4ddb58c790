import numpy as np
import onnxruntime
import pytest
from models import awkward, slider, swing

from fbsde_gym import FBSDEAgent, Problem, evaluate

GENERAL = {
    "drift": lambda x, u, t: u**3 + u,
    "diffusion": 1,
    "g": lambda x: x[..., 0] ** 2,
    "control_dim": 1,
    "x0": [2],
}
GENERAL |= {"cost": lambda x, u, t: u[..., 0] ** 2 * (3 if t < 0.45 else 0.1), "horizon": 0.9, "dt": 0.15}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    "make",
    [
        lambda: FBSDEAgent.pretrained("FBSDECartPoleConstrained-v0"),
        lambda: FBSDEAgent("FBSDEPendulum-v0", network="lstm", objective="paper").learn(30),
        lambda: FBSDEAgent(awkward(), network="mlp").learn(30),
        lambda: FBSDEAgent(awkward(Sigma=0, u_max=None, u_bounds=(-0.4, 1), dt=0.004)).learn(30),
        lambda: FBSDEAgent(Problem.general(**GENERAL), cvar=0.5).learn(100),
        lambda: FBSDEAgent.pretrained("FBSDECartPoleRig-v0"),
        lambda: FBSDEAgent(Problem.general(**GENERAL, delay=2, sensor_noise=0.1), network="lstm").learn(30),
        lambda: FBSDEAgent(swing(observe=[0], sensor_noise=0.01)).learn(20),
    ],
    ids=["fc", "lstm", "mlp", "gradient", "cvar", "rig", "lstm behind an estimator", "endless"],
)
@pytest.mark.slow
def test_onnx_matches_predict_over_whole_episodes(make, tmp_path):
    agent = make()
    agent.export_onnx(tmp_path / "controller.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "controller.onnx")

    class Deployed:
        def predict(self, observation, state, episode_start, deterministic):
            inputs = {"observation": observation}
            for memory in session.get_inputs()[1:]:  # any state will do where a clock shows step 0
                first = np.full((len(observation), memory.shape[1]), not agent.problem.is_endless, np.float32)
                inputs["state"] = first if state is None else state[0]
            action, *state = session.run(None, inputs)
            return action, state

    for episodes in (1, 5):
        expected, found = (evaluate(who, agent.problem, episodes).controls for who in (agent, Deployed()))
        assert np.abs(expected).max() > 0.3
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_onnx_keeps_the_digits_of_a_large_state(tmp_path):
    place = 4e7 + 1.5
    agent = FBSDEAgent(slider(goal=place + 40, x0=[place], Sigma=5)).learn()
    agent.export_onnx(tmp_path / "controller.onnx")
    observations = evaluate(agent, agent.problem, 1).states[0, :-1]
    observations = np.column_stack([observations, np.arange(10) / 10]).astype(np.float32)
    (actions,) = onnxruntime.InferenceSession(tmp_path / "controller.onnx").run(None, {"observation": observations})
    np.testing.assert_allclose(actions, agent.predict(observations)[0], atol=1e-3)


def test_an_export_that_float32_spoils_is_warned_of(tmp_path):
    place = 4e7 + 1.5
    problem = slider(goal=place + 40, x0=[place], Sigma=5, G=lambda x, t: (2 + np.sin((x - place) / 9))[..., None])
    with pytest.warns(UserWarning, match="In float32 the exported controller differs"):
        FBSDEAgent(problem).learn(1).export_onnx(tmp_path / "controller.onnx")
