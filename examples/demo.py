"""Pick a few features of two real data sets. Needs scikit-learn, which ships the data."""

from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.model_selection import train_test_split

import torchsparse_opt as tso


def show(title: str, fit: tso.Result, names: list[str]) -> None:
    print(f"{title}: {len(fit.support)} of {len(names)} features")
    for index in fit.support.tolist():
        print(f"  {names[index]:<24}{fit.coef[index]:>10.4g}")


data = load_diabetes(scaled=False)
X, X_test, y, y_test = train_test_split(data.data, data.target, random_state=0)
fit = tso.solve(tso.LeastSquares(X, y), 4)
show("Diabetes progression", fit, data.feature_names)
error = ((fit.predict(X_test).numpy() - y_test) ** 2).mean()
print(f"  held-out R²: {1 - error / y_test.var():.2f}\n")

data = load_breast_cancer()
X, X_test, y, y_test = train_test_split(data.data, data.target, random_state=0)
fit = tso.solve(tso.Logistic(X, y), 3)
show("Breast cancer diagnosis", fit, data.feature_names)
print(f"  held-out accuracy: {((fit.predict(X_test).numpy() > 0.5) == y_test).mean():.1%}")
