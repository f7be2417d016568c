// Call assocd through the generated C++ client: call URL KEY.

#include <AssocdClient/api/AssocdApi.h>

#include <cmath>
#include <cstdlib>
#include <iostream>
#include <numbers>

using namespace assocd::api;
using namespace assocd::model;

static void check(const char* what, bool passed) {
    std::cout << (passed ? "ok: " : "wrong: ") << what << std::endl;
    if (!passed) std::exit(1);
}

static bool near(double found, double expected) { return std::abs(found / expected - 1) < 1e-12; }

static AssocdApi connect_to(const std::string& url, const std::string& key) {
    auto configuration = std::make_shared<ApiConfiguration>();
    configuration->setBaseUrl(url);
    configuration->getDefaultHeaders()["Authorization"] = "Bearer " + key;  // this generator leaves it to the caller
    return AssocdApi(std::make_shared<ApiClient>(configuration));
}

static std::shared_ptr<Problem> with_weights(const std::vector<std::vector<double>>& weights) {
    auto problem = std::make_shared<Problem>();
    problem->setWeights(weights);
    return problem;
}

template <typename Task>
static ErrorDocument refusal(Task call) {
    ErrorDocument document;
    try {
        call.get();
        check("the call is refused", false);
    } catch (const ApiException& error) {
        document.fromJson(web::json::value::parse(*error.getContent()));
    }
    return document;
}

int main(int count, char** arguments) {
    if (count != 3) {
        std::cerr << "usage: call URL KEY\n";
        return 2;
    }
    const auto api = connect_to(arguments[1], arguments[2]);

    // The seven joint events weigh 1, 4, 1, 2, 3, 4 * 3 and 1 * 2, which is 25 in all.
    auto problem = with_weights({{4, 1}, {2, 3}});
    problem->setMethod(Problem::MethodEnum::EXACT);
    problem->setBestAssignments(1);
    auto answer = api.solve(problem).get();
    auto marginals = answer->getMarginals();
    check("dense", answer->isExact() && near(marginals.at(0).at(1), 3.0 / 25) && near(marginals.at(1).at(0), 4.0 / 25));
    check("best assignment", answer->getBestAssignments().at(0)->getMeasurements() == std::vector<int64_t>{0, 1});

    auto scene = std::make_shared<Gaussian>();
    scene->setMeans({{0, 0}});
    scene->setCovariances({{{4, 0}, {0, 1}}});
    scene->setMeasurements({{2, 1}});
    scene->setDetectionProbability(0.9);
    scene->setClutterDensity(0.01);
    scene->setGateProbability(1);
    problem = std::make_shared<Problem>();
    problem->setGaussian(scene);
    const double pair = 0.9 * std::exp(-1) / (4 * std::numbers::pi);
    check("Gaussian", near(api.solve(problem).get()->getEdges()->getProbabilities().at(0), pair / (pair + 0.1 * 0.01)));

    // The last hypothesis shares a measurement with each of the others, so the events weigh 1, 6, 2 and 3.
    auto sets = std::make_shared<Hypotheses>();
    sets->setTracks({0, 0, 1});
    sets->setMeasurements({{0, 2}, {1}, {0, 1}});
    sets->setWeights({6, 2, 3});
    problem = std::make_shared<Problem>();
    problem->setHypotheses(sets);
    problem->setMissWeights({1, 1});
    problem->setMeasurementCount(3);
    problem->setBestAssignments(1);
    answer = api.solve(problem).get();
    check("hypotheses", near(answer->getHypothesisProbabilities().at(2), 3.0 / 12));
    const auto best = answer->getBestAssignments().at(0)->getMeasurementSets();
    check("best sets", best.at(0) == std::vector<int64_t>{0, 2} && best.at(1).empty());

    // The innovation's variance is 3 + 1, and the gain 3 / 4.
    using Row = std::vector<double>;
    auto sensor = std::make_shared<Sensor>();
    sensor->setMeasurements({Row{2}});
    sensor->setMeasurementMatrix({Row{1}});
    sensor->setNoiseCovariance({Row{1}});
    sensor->setDetectionProbability(0.9);
    sensor->setClutterDensity(0.01);
    sensor->setGateProbability(1);
    auto fusion = std::make_shared<Multisensor>();
    fusion->setMeans({Row{0}});
    fusion->setCovariances({std::vector<Row>{Row{3}}});
    fusion->setSensors({sensor});
    problem = std::make_shared<Problem>();
    problem->setMultisensor(fusion);
    const double seen = 0.9 * std::exp(-0.5) / std::sqrt(8 * std::numbers::pi);
    const double fused = api.solve(problem).get()->getPosteriorMeans().at(0).at(0);
    check("multisensor", near(fused, 1.5 * seen / (seen + 0.1 * 0.01)));

    check("a weight of 1e-60", near(api.solve(with_weights({{1e-60}})).get()->getMarginals().at(0).at(0), 1e-60));

    problem = with_weights({{std::log(3), -1e300}});
    problem->setScale(Problem::ScaleEnum::LOG);
    marginals = api.solve(problem).get()->getMarginals();
    check("log scale", near(marginals.at(0).at(0), 0.75) && marginals.at(0).at(1) == 0);

    // The target is at (10 + time, 20). Its second scan confirms it, the third misses it, and the last has clutter.
    auto radar = std::make_shared<SensorModel>();
    radar->setNoise({0.1});
    radar->setFalseAlarms(2);
    auto model = std::make_shared<TrackingModel>();
    model->setRegion({{0, 100}, {0, 50}});
    model->setSpeed({2});
    model->setVelocityWalk({0.2});
    model->setLifetime(100);
    model->setSensors({radar});
    auto scan = std::make_shared<Scan>();
    auto request = std::make_shared<TracksRequest>();
    request->setModel(model);
    request->setScans({scan});
    using Integers = std::vector<int64_t>;
    const std::vector<Row> scans[] = {{{10, 20}}, {{11, 20}}, {}, {{70, 5}, {13, 20}}};
    const Integers matches[] = {{}, {0}, {-1}, {1}};
    for (int time = 0; time < 4; ++time) {
        scan->setDetections(scans[time]);
        scan->setTime(time);
        const auto updated = api.updateTracks(request).get();
        request->setState(updated->getState());
        const auto tracks = updated->getResults().at(0);
        const auto rows = tracks->getPositions();
        const bool is_near = !time || std::hypot(rows.at(0).at(0) - (10 + time), rows.at(0).at(1) - 20) < 0.1;
        check("tracks", tracks->getIds() == Integers(time > 0, 1) && tracks->getMatches() == matches[time] && is_near);
    }

    const auto negative = with_weights({{1, -1}});
    const auto error = refusal(api.solve(negative));
    check("error", error.getStatus() == 422 && error.getErrors().at(0)->getPointer() == "/weights/0/1");

    auto batch = std::make_shared<Batch>();
    batch->setProblems({with_weights({std::vector<double>()}), negative});
    const auto results = api.solveBatch(batch).get()->getResults();
    check("batch", results.at(0)->getResult()->getMissProbabilities().at(0) == 1 &&
                       results.at(1)->getError()->getCode() == "invalid_problem");

    check("info", api.info().get()->getLimits()->getMaxOperations() == 20'000'000'000);
    const auto stranger = connect_to(arguments[1], "wrong");
    check("wrong key", refusal(stranger.info()).getCode() == "unauthorized");
}
