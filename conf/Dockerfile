# One image for the Spark master, the workers and Airflow, so that all have the same Python.
FROM apache/airflow:3.3.2-python3.11

USER root
RUN apt-get update \
    && apt-get install --yes --no-install-recommends openjdk-17-jre-headless procps curl \
    && rm -rf /var/lib/apt/lists/* \
    && install --directory --owner airflow --group root --mode 775 /data /opt/hanova /opt/spark-env

USER airflow
COPY --chown=airflow:root . /opt/hanova
# The provider brings pyspark-client, which clashes with pyspark, so Spark gets its own environment.
RUN pip install --no-cache-dir --requirement /opt/hanova/conf/airflow-requirements.txt \
    && python -m venv /opt/spark-env \
    && /opt/spark-env/bin/pip install --no-cache-dir /opt/hanova

ENV SPARK_HOME=/opt/spark-env/lib/python3.11/site-packages/pyspark \
    PYSPARK_PYTHON=/opt/spark-env/bin/python \
    AIRFLOW__CORE__DAGS_FOLDER=/opt/hanova/jobs \
    AIRFLOW__CORE__LOAD_EXAMPLES=false
ENV PATH=$SPARK_HOME/bin:$PATH
