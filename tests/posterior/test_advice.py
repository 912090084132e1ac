import pickle

from pkjax._advice import Advice, message_of, reworded

FLAGS = {"num_samples": "--draws", "thin": "--thin"}


def test_arguments_become_flags_and_a_clause_with_no_flag_goes():
    advice = Advice.of("Set `num_samples={n}` with `budget=9`[, or `thin`][, or `init`].", n=80)
    assert advice == "Set num_samples=80 with budget=9, or thin, or init."
    assert reworded(advice, FLAGS) == "Set --draws 80 with budget=9, or --thin."


def test_users_text_is_never_reworded():
    path = "runs/num_samples/[`thin`]/{0}"
    advice = Advice.of("{path} needs `thin`.", path=path)
    assert (advice, reworded(advice, FLAGS)) == (f"{path} needs thin.", f"{path} needs --thin.")
    assert reworded(message_of(ValueError(path)), FLAGS) == path


def test_advice_survives_an_error_a_pickle_and_other_advice():
    error = pickle.loads(pickle.dumps(ValueError(Advice.of("Raise `thin`."))))
    assert reworded(Advice.of("Too long. {why}", why=message_of(error)), FLAGS).endswith("--thin.")
