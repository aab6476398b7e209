import random
import threading

import numpy as np
import pytest

from cbp_baselines import evaluate


@pytest.fixture
def other_thread():
    stop = threading.Event()
    thread = threading.Thread(target=stop.wait)
    thread.start()
    yield
    stop.set()
    thread.join()


def test_a_draw_of_another_thread_is_not_taken_for_the_policys_noise(other_thread):
    heartbeats = [threading.Thread(target=random.random)]

    def policy(observations):
        while heartbeats:
            heartbeat = heartbeats.pop()
            heartbeat.start()
            heartbeat.join()
        return -observations[:, :1]

    assert evaluate(policy, "CBP-v0").method == "exact"


def test_a_policys_rare_draws_are_still_seen_beside_another_thread(other_thread):
    def policy(observations):
        return np.ones((len(observations), 1)) if random.random() < 1e-9 else -observations[:, :1]

    assert evaluate(policy, "CBP-v0", episodes=100).method == "simulation"
