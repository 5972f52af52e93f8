"""A Keras model whose `fit` runs each epoch inside XLA."""

import keras


@keras.saving.register_keras_serializable("symanntex_keras")
class FastModel(keras.Model):
    """A functional model."""
