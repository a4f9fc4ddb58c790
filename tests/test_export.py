import numpy as np
import onnxruntime
import pytest
from models import awkward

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
    ],
    ids=["fc", "lstm", "mlp", "price", "cvar"],
)
def test_onnx_matches_predict_over_whole_episodes(make, tmp_path):
    agent = make()
    agent.export_onnx(tmp_path / "controller.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "controller.onnx")

    class Deployed:
        def predict(self, observation, state, episode_start, deterministic):
            inputs = {"observation": observation}
            for memory in session.get_inputs()[1:]:  # any state will do at step 0
                inputs["state"] = (
                    np.ones((len(observation), memory.shape[1]), np.float32) if state is None else state[0]
                )
            action, *state = session.run(None, inputs)
            return action, state

    for episodes in (1, 5):
        expected, found = (evaluate(who, agent.problem, episodes).controls for who in (agent, Deployed()))
        assert np.abs(expected).max() > 0.3
        np.testing.assert_allclose(found, expected, atol=1e-3)
