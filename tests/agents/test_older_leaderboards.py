from dataclasses import replace

from cbp_agents.comparing import leaderboard


def test_a_folder_with_fewer_runs_keeps_to_them_until_it_is_extended(cbp, monkeypatch):
    plan = leaderboard.planned_runs()[:2]
    short = replace(leaderboard._settings("CBP-v0", "ppo", "tuned"), steps=1, n_envs=8)
    trained = []

    def score(model, env):
        trained.append(model.cbp_training["seed"])
        return evaluate(model, env)

    evaluate = leaderboard.evaluate
    monkeypatch.setattr(leaderboard, "evaluate", score)
    monkeypatch.setattr(leaderboard, "_settings", lambda *entry: short)
    monkeypatch.setattr(leaderboard, "planned_runs", lambda: plan[:1])
    cbp("leaderboard")

    monkeypatch.setattr(leaderboard, "planned_runs", lambda: plan)
    assert "Pass --extend" in cbp("leaderboard").stderr
    assert trained == [0]
    assert cbp("leaderboard", "--extend", "--json")["entries"][0]["seeds"] == 2
    assert "Pass --extend" not in cbp("leaderboard").stderr
    assert trained == [0, 1]
