"""Diagnose tumours from a few of thirty measurements. Needs the `sklearn` extra."""

from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torchsparse_opt.sklearn import SparseClassifier

data = load_breast_cancer()
labels = data.target_names[data.target]
X, X_test, y, y_test = train_test_split(data.data, labels, stratify=labels, random_state=0)

# The search ignores the columns' units, but the ridge does not: hence the scaler.
pipeline = make_pipeline(StandardScaler(), SparseClassifier(l2=1e-3, sizes=range(9))).fit(X, y)
model = pipeline[-1]

print(f"{model.k_} features give a test accuracy of {pipeline.score(X_test, y_test):.3f}")
for index in model.get_support(indices=True):
    print(f"{data.feature_names[index]:>25} {model.coef_[0, index]:+.2f}")
